"""What `import laminoscan` offers. Import the names from there: these modules may move."""
