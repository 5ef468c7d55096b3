"""The secure sum and signed messages. No I/O, and no knowledge of imputation."""
