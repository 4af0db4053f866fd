"""The paper's figures, and the medium-privacy experiment that it lacks."""
