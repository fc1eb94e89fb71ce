"""What an MP does in an hour, for each model, and the state that it keeps."""
