"""What a user gets: queries, evaluation, the certificate, saving and loading."""
