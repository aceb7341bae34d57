"""A user's mistakes, each with the code of the error that mypy must give. It is never run."""

import streamsvc
from streamsvc import air, factors, plot, testbench, vehicles

drive = {"time_s": range(60), "speed_km_h": 36}

streamsvc.no_such_name()  # attr-defined
streamsvc.windows(drive, window=60)  # call-arg
streamsvc.windows(drive, window_s="60")  # arg-type
streamsvc.windows(drive, mix="average")  # arg-type
streamsvc.rates(drive, vehicle_class=6)  # arg-type
streamsvc.rates(36)  # arg-type
streamsvc.grid(drive)  # call-arg
streamsvc.notes(drive).upper()  # attr-defined
streamsvc.trust(drive)["lost"] + 1  # operator
streamsvc.Stepper(vehicleclass="bus-electric")  # call-arg
streamsvc.Stepper().step(time_s=1, speed=[10])  # call-arg
streamsvc.Stepper().step(time_s=1, speed_m_s=[10])["nox_g_s"].total()  # attr-defined
streamsvc.Stepper().change(window_s=60)  # call-arg
streamsvc.Stepper().totals(by=7)  # arg-type
plot.map(drive, colour="nox_g")  # call-arg
streamsvc.open_store("data").windows("monday", window=60)  # call-arg
streamsvc.Publisher(run=7)  # arg-type
streamsvc.Publisher(run="monday").send(drive, until_s="60")  # arg-type
streamsvc.compare(drive, drive, begin=60)  # call-arg
streamsvc.compare(drive, drive).report()  # attr-defined
streamsvc.compare(drive, drive).map().show()  # attr-defined
streamsvc.study("study.toml", "out", workers="2")  # arg-type
streamsvc.study("study.toml", "out").air.save("air")  # union-attr
air.assess(drive, "weather.csv", z0=0.3)  # call-arg
air.assess(drive, "weather.csv", stamps="middle")  # arg-type
air.street_canyon(20)  # arg-type
factors.average_speed("car-diesel-euro3", 50, grade=2)  # call-arg
factors.average_speed("car-diesel-euro3", 50)["nox_g_km"].upper()  # union-attr
vehicles.load("bus-electric").replace(mass=14_000)  # call-arg
vehicles.load("bus-electric").mass_kg = 14_000  # misc
vehicles.calibrate("log.csv", like="car-diesel-euro5", model="neural")  # arg-type
testbench.cycle("wtlc")  # arg-type
testbench.rde("trip.csv", co2=120)  # call-arg
testbench.trip("trip.csv").passes()  # attr-defined
vehicles.fleet(2030)  # arg-type
