# Queries a SQLite file. Set DATABASE to serve your own; a missing one is made from shop.sql.
servers:
  db:
    timeout: 10s
    tools:
      schema:
        description: Gives the definition of every table and view.
        read_only: true
        command: [python3, database.py, "${DATABASE:-shop.db}"]
        stdin: SELECT name, sql FROM sqlite_master WHERE type IN ('table', 'view') ORDER BY name
      query:
        description: Runs one SELECT in SQLite's dialect, and gives up to 200 rows as JSON.
        arguments:
          sql: The statement.
        read_only: true
        command: [python3, database.py, "${DATABASE:-shop.db}"]
        stdin: "{sql}"
      add_product:
        description: Adds a product, and gives its id.
        arguments:
          name: What it is called.
          cents: { type: integer, minimum: 0, description: Its price. }
        # The statement is fixed, and the arguments are bound to it as values.
        command: [python3, database.py, --write, --, "${DATABASE:-shop.db}", "{name}", "{cents}"]
        stdin: INSERT INTO products (name, cents) VALUES (?, ?) RETURNING id
