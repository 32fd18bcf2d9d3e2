servers:
  NAME:
    prefix: ""
    prompts:
      NAME:
        description: Asks for an explanation.
        arguments:
          topic: What to explain.
          audience: { description: Who it is for., default: a newcomer }
        template: Explain {topic} to {audience}.
