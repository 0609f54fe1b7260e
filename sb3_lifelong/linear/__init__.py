"""The engines that run the algorithms of ``paper/`` on stored sums of features. Each algorithm has a planner here."""
