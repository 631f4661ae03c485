"""What a fit returns, and its tables, plots and files."""
