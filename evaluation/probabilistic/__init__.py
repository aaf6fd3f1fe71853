"""What the strategy and the study of Liu and Yang's placement are measured with."""
