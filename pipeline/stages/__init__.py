"""The stages of the pipeline, and the code that each depends on."""
