"""The order of month and weekday names."""

_CYCLES = [
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "lunes martes miércoles jueves viernes sábado domingo",
]
# Two letters could be anyone's initials, unless most of a week is there.
_SHORTEST, _SHORTEST_OF_MANY, _MANY = 3, 2, 5


def calendar_positions(texts: list[str]) -> list[int] | None:
    """Place names, whole or cut short, in the year or the week. None if they are not all such."""
    words = [text.strip().removesuffix(".").casefold() for text in texts[:13]]
    shortest = _SHORTEST_OF_MANY if len(words) >= _MANY else _SHORTEST
    if len(words) < 2 or min(map(len, words)) < shortest:
        return None
    for cycle in _CYCLES:
        names = cycle.split()
        found = [[k for k, name in enumerate(names) if name.startswith(word)] for word in words]
        positions = [places[0] for places in found if len(places) == 1]
        if len(set(positions)) == len(texts):
            return positions
    return None
