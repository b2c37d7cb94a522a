"""What a user states: the model, its sensors and their noise, the prior and the rows."""
