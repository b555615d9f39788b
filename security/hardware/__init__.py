"""Keys in a hardware module, through PKCS#11 (TMAD 3.14A). `module.py` is the place to start."""
