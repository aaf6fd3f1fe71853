import os

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", DVC_NO_ANALYTICS="1", OMP_NUM_THREADS="1")
os.environ.pop("MLFLOW_TRACKING_URI", None)
