"""Coverage-guided fuzzing of the C that reads network bytes, with libFuzzer under ASan and UBSan."""
