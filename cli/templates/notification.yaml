servers:
  NAME:
    notifications:
      # Each one that a client sends becomes a queued call. Its parameters are the arguments.
      notifications/NAME:
        command: [tee, -a, NAME.log]
        stdin: "{message}\n"
