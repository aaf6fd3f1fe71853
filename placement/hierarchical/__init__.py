"""Li et al.'s problem (5): whole contents in a macro cache and cells, over limited links."""
