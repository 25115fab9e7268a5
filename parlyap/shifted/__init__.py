"""Solves with A − σE, and what they cost in time and memory."""
