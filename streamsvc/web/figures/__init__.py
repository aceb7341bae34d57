"""The figures of the dashboard's Map and Compare views. The page only formats and draws them."""
