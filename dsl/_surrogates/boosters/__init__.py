"""XGBoost and LightGBM, read from the text in which they save themselves."""
