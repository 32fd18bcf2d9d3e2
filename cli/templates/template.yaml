servers:
  NAME:
    templates:
      - uri: "docs://NAME/{+path}"
        folder: NAME
        description: The files of NAME.
