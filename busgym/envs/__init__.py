"""The Gymnasium environments, and the batch of days that they all step."""
