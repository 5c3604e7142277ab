"""From a raw set to an image: `python reduce.py obs.ms`. The settings suit the demo's set; change them for yours."""

import sys
from pathlib import Path

from atipscal import atipscal  # before casatasks, so that CASA starts even where it has no measures data of its own

# isort: split
from casatasks import applycal, bandpass, fluxscale, gaincal, imstat, setjy, tclean

FLUXCAL, FLUX_JY = "BANDPASS", 4.0  # the bandpass calibrator, whose flux density is known
PHASECAL, TARGET = "PHASECAL", "TARGET"
REFANT, SPW = "A00", "0"
IMAGING = {"cell": "0.3arcsec", "imsize": 64, "mask": "circle[[32pix, 32pix], 6pix]", "threshold": "0.1Jy"}

vis = sys.argv[1]
name = Path(vis).stem
sky, fast, band, gain, flux = (f"{name}.{kind}" for kind in ("atips", "fast", "B", "G", "flux"))
solving = {"vis": vis, "spw": SPW, "refant": REFANT}

# First, before any flagging or splitting drops the autocorrelations that hold the power.
# A declined table is all ones, so the rest is the same either way.
result = atipscal(vis=vis, caltable=sky, report=f"{name}.html")
print(result["reason"])

# Every later solution has the table applied, and so finds only what it leaves.
setjy(vis, field=FLUXCAL, spw=SPW, standard="manual", fluxdensity=[FLUX_JY, 0, 0, 0], usescratch=True)
gaincal(caltable=fast, field=FLUXCAL, solint="int", calmode="p", gaintable=[sky], **solving)
bandpass(caltable=band, field=FLUXCAL, solint="inf", solnorm=True, gaintable=[sky, fast], **solving)
gaincal(caltable=gain, field=f"{FLUXCAL},{PHASECAL}", solint="inf", calmode="ap", gaintable=[sky, band], **solving)
fluxscale(vis, caltable=gain, fluxtable=flux, reference=FLUXCAL)
applycal(vis, field=TARGET, spw=SPW, gaintable=[sky, band, flux], gainfield=["", "", PHASECAL], calwt=False)

tclean(vis, field=TARGET, spw=SPW, imagename=name, niter=100, **IMAGING)
print(f"Peak: {imstat(f'{name}.image')['max'][0]:.3f} Jy/beam")
