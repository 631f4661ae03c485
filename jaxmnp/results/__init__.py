"""What a fit returns: inference, tables and prediction."""
