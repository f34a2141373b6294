P = dict(
    cut=0.6,
    least=0.3,
    krylov=1e-3,
    room=1,
    first=5,
    starve=3.0,
    h0=2.0,
    ex=0,
    safety=0.7,
    inner=0.2,
    st=0.33,
)
