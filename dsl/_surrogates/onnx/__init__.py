"""Reads an ONNX graph by running it on symbols."""
