"""A policy network with an argmax layer, trained on the pathwise gradient of the reward."""
