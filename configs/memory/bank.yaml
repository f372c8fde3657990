kind: bank
size: 12
