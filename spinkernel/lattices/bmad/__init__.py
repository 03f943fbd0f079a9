"""Bmad's lattices, which its program Tao parses for us."""
