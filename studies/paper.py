"""The numbers that Hijikata, Oka and Okada print, in the order of each study's conditions."""

# Mean chosen λ and mean elapsed seconds, by study and method.
PENALTIES = {
    ("1", "published-zeros"): (14.00, 14.00, 13.17, 17.76),
    ("1", "published-zeros-5"): (14.00, 14.00, 14.00, 16.88),
    ("2", "published-zeros"): (14.00, 14.00, 14.24, 16.88),
    ("2", "lvmcomp"): (0.00076, 0.00072, 0.00078, 0.00052),
    ("3", "published-zeros"): (38.24, 140.00),
    ("4", "published-zeros"): (13.52, 13.76, 14.00),
    ("spi", "published-zeros"): (38.0,),
}
SECONDS = {
    ("1", "published-zeros"): (13.22, 13.92, 40.50, 41.62),
    ("1", "published-zeros-5"): (57.83, 75.02, 268.27, 323.40),
    ("1", "mcmc"): (4271.06, 4523.28, 8213.86, 9125.59),
    ("2", "published-zeros"): (4.67, 5.93, 18.53, 24.68),
    ("2", "lvmcomp"): (315.65, 371.76, 722.68, 727.35),
    ("2", "lvmcomp-rotated (quartimin, 0.1)"): (29.61, 32.86, 63.75, 62.31),
    ("3", "published-zeros"): (15259.12, 15353.43),
    ("4", "published-zeros"): (10.62, 70.62, 279.88),
    ("spi", "published-zeros"): (1624.79,),
}
SPI = {"point_biserial": 0.83, "on_key": 1.82, "off_key": 0.22}
