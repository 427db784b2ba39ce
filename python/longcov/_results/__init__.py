"""What a fit returns. Its classes hold values, and hand each question to `_inference`."""
