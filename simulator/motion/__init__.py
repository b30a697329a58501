"""How the craft really move: by a script, a table or rigid bodies, under gravity and thrust."""
