"""Booking homes onto days, cutting each day's homes into file sets, and issuing their files."""
