servers:
  NAME:
    resources:
      - uri: docs://NAME
        file: NAME.md
        description: What a model should know about NAME.
