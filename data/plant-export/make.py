"""Simulate the files in this folder. Run it from anywhere: python data/plant-export/make.py"""

from pathlib import Path

import numpy as np
import pandas as pd

import wwtp

HERE = Path(__file__).parent
random = np.random.default_rng(14)
times = pd.date_range("2025-03-03", "2025-03-30 23:45", freq="15min")
days = np.arange(len(times)) / 96

# A daily wave of inflow, lower at weekends, and a blower that steps between speeds every few hours.
dilution = 0.1 * (1 + 0.25 * np.sin(2 * np.pi * (days - 0.3))) * np.where(times.day_of_week < 5, 1.05, 0.85)
air = np.repeat(random.choice([60.0, 70.0, 80.0, 90.0], len(times) // 16), 16)
plant = wwtp.plants.activated_sludge(alpha=0.0153)  # Fouled diffusers: 15 % below the model's value.
truth = wwtp.simulate(
    plant,
    times,
    {"D": dilution.round(4), "W": air},
    initial={"X": 230.0, "S": 60.0, "Xr": 450.0},
    process_sd={"X": 1.5, "S": 1.5, "DO": 0.05, "Xr": 3.0},
    seed=14,
)
read = wwtp.measure(plant, truth, {"DO": 0.05, "X": 8.0, "S": 2.0}, seed=14)

probe = read["DO"].round(2)
probe.iloc[random.choice(len(probe), 8, replace=False)] += random.choice([-2.5, 3.0], 8)
probe["2025-03-12 09:00":"2025-03-13 03:00"] = probe["2025-03-12 09:00"]
cells = probe.map("{:.2f}".format)
cells["2025-03-19 13:00":"2025-03-19 15:45"] = "Bad"
historian = {"DO probe (mg/L)": cells, "Air flow (m3/h)": air.astype(int), "Dilution (1/h)": truth["D"]}
pd.DataFrame(historian).to_csv(HERE / "historian.csv", index_label="Timestamp", date_format="%Y-%m-%d %H:%M")

samples = read[(times.day_of_week < 5) & (times.hour == 8) & (times.minute == 30)]
sheet = {"Biomass (g/L)": (samples["X"] / 1000).round(3), "Substrate (mg/L)": samples["S"].round(1)}
lab = pd.DataFrame(sheet)
lab.iloc[[6, 13], 1] = np.nan
form = {"sep": ";", "decimal": ",", "na_rep": "n/a", "date_format": "%d.%m.%Y %H:%M"}
lab.to_csv(HERE / "laboratory.csv", index_label="Sampled", **form)

truth[list(plant.states)].iloc[::4].round(2).to_csv(HERE / "truth.csv", date_format="%Y-%m-%d %H:%M")
