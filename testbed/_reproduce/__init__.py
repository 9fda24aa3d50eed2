"""The paper's figures and claims, computed again."""
