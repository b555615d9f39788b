"""Booking homes onto days, and cutting each day's homes into file sets."""
