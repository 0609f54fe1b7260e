"""The learner: it takes transitions, plans when its schedule says so, and acts."""
