"""The mirror of a run in MLflow. Nothing else imports MLflow."""
