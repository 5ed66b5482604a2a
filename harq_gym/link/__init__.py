"""What happens in one block: parameters, fading, mutual information and the step."""
