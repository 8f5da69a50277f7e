"""The two tests that end every calibration. They need not know the cause of a fault."""
