"""Twelve methods ranked: docs/ranking.md."""
