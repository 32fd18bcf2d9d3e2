# Lists, reads and writes the files of one folder. Set FILES_ROOT to serve another.
servers:
  files:
    approval: [write]
    tools:
      list:
        description: Lists a folder. The names of folders end in a slash.
        arguments:
          path: { description: Relative to the root., default: . }
        read_only: true
        command: [python3, files.py, --, "${FILES_ROOT:-data}", list, "{path}"]
      read:
        description: Gives the text of a file.
        arguments:
          path: Relative to the root.
        read_only: true
        command: [python3, files.py, --, "${FILES_ROOT:-data}", read, "{path}"]
      write:
        description: Creates or replaces a text file.
        arguments:
          path: Relative to the root.
          content: The whole new text.
        destructive: true
        command: [python3, files.py, --, "${FILES_ROOT:-data}", write, "{path}"]
        stdin: "{content}"
    templates:
      - uri: "files://{+path}"
        folder: ${FILES_ROOT:-data}
        description: The same files, as resources.
