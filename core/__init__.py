"""The mathematics and the study model. No I/O, Prefect or TenSEAL."""
