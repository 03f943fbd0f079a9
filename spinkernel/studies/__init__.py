"""TOML studies, running a result again, and checking another code."""
