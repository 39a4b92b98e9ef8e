"""The simulation studies and the SPI analysis of Hijikata, Oka and Okada; see docs/studies.md."""
