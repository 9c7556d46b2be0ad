"""What the user describes: inputs, models, their hierarchy and the failure event."""
