"""What is simulated: models, rates and starts. No stepping."""
