kind: gru
size: 24
