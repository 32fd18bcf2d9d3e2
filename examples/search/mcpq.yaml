# Searches a folder of notes (NOTES), and any service that takes GET /search?q=… (SEARCH_URL).
servers:
  search:
    cache: { tools: [web], ttl: 5m }
    tools:
      notes:
        description: Finds the notes that hold every word of a query, best first.
        arguments:
          query: Words to look for.
          limit: { type: integer, minimum: 1, maximum: 50, default: 5 }
        read_only: true
        command: [python3, search.py, "--limit={limit}", "${NOTES:-notes}"]
        stdin: "{query}"
      web:
        description: Searches the web.
        arguments:
          query: Words to look for.
        http:
          url: ${SEARCH_URL:-http://127.0.0.1:8888}/search
          query: { q: "{query}", format: json }
    templates:
      - uri: "notes://{+path}"
        folder: ${NOTES:-notes}
        description: The notes that a search points to.
    prompts:
      answer:
        description: Answers a question from the notes.
        arguments:
          question: What to find out.
        template: "Search the notes, then answer this and name the notes that you used: {question}"
