"""From probabilities to answers: the objective, the game and its decision. NumPy alone."""
