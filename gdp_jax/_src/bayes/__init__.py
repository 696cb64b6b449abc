"""The paper's machinery: the GP derivative posterior, TMCMC and importance refinement."""
