"""From genotypes and a `ScoreModel` to scores. Nothing here fits or tests."""
