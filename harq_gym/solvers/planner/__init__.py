"""The planner for a link that sends real bits: measure the code, fit a model, solve the model."""
