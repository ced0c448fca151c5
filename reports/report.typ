#let data = json("page.json")
#let (ink, soft, rule, accent) = ("#1c2530", "#57626e", "#d9dee4", "#0b62a4").map(rgb)
#let tones = (
  plain: (accent, rgb("#f4f6f8")),
  strong: (ink, white),
  good: (rgb("#13703c"), rgb("#e7f5ec")),
  bad: (rgb("#b42318"), rgb("#fdecea")),
  warn: (rgb("#8a5700"), rgb("#fef6e3")),
)
#let small(body) = text(7pt, fill: soft, weight: "regular", body)

#set document(title: data.short_title, keywords: data.format)
#set text(font: "DejaVu Sans", size: 8.5pt, fill: ink, lang: "en", ligatures: false)
#set par(leading: 0.55em, spacing: 0.9em)
#set block(spacing: 8pt)
#set page(
  paper: "a4",
  margin: (x: 16mm, top: 19mm, bottom: 18mm),
  header: if data.marks != () {
    let marks = text(7pt, weight: "bold", fill: tones.warn.first(), upper(data.marks.join(" · ")))
    align(right, box(fill: rgb("#fdeec8"), inset: (x: 6pt, y: 3pt), marks))
  },
  footer: context small(grid(
    columns: (1fr, auto),
    column-gutter: 12pt,
    (data.short_title, data.unit).filter(text => text != "").join(" · "),
    [#data.byline · page #counter(page).display("1 / 1", both: true)],
  )),
)
#show heading.where(level: 1): it => block(
  width: 100%, above: 17pt, below: 9pt, sticky: true, inset: (bottom: 4pt),
  stroke: (bottom: 1pt + accent), text(11.5pt, it.body),
)
#show heading.where(level: 2): set text(9pt)
// A path or a long name has no spaces, and would run off the page.
#let anywhere(it) = it.text.clusters().map(box).join()
#show regex("[!-~]{26,}"): anywhere


#let notice(it) = {
  let (tone, tint) = tones.at(it.tone)
  let lead = text(weight: "bold", fill: tone, it.lead)
  block(
    width: 100%, fill: tint, stroke: (left: 2.5pt + tone), spacing: 5pt,
    inset: (x: 9pt, y: if it.large { 10pt } else { 5pt }),
    if it.large {
      grid(columns: (auto, 1fr), gutter: 12pt, align: horizon, text(15pt, upper(lead)), it.text)
    } else { text(8pt)[#lead #h(4pt) #it.text] },
  )
}

#let cards(it) = block(spacing: 9pt, grid(
  columns: (1fr,) * 4, gutter: 5pt, inset: 7pt,
  ..it.figures.map(card => grid.cell(stroke: 0.5pt + rule, breakable: false, stack(
    spacing: 5pt,
    small(card.label),
    text(if card.value.clusters().len() > 13 { 9pt } else { 12pt }, weight: "bold", card.value),
    ..if card.note != "" { (text(6.5pt, fill: soft, card.note),) },
  ))),
))

#let facts(it) = {
  let group(it) = table(
    columns: (2fr, 3fr), inset: (left: 0pt, right: 4pt, y: 3pt),
    stroke: (_, y) => if y > 0 { (top: 0.4pt + rule) },
    table.header(table.cell(colspan: 2, text(8.5pt, weight: "bold", it.name))),
    ..it.facts.map(((label, value)) => (text(fill: soft, label), value)).flatten(),
  )
  // Each group goes to the side that is shorter so far.
  let (sides, lines) = (((), ()), (0, 0))
  for each in it.groups {
    let side = int(lines.at(1) < lines.at(0))
    sides.at(side).push(group(each))
    lines.at(side) += 2 + each.facts.map(fact => 1 + calc.quo(fact.at(1).len(), 36)).sum()
  }
  set text(7.5pt)
  grid(columns: (1fr, 1fr), gutter: 18pt, ..sides.map(side => side.join()))
}

#let rows(it) = {
  let prose = it.columns.any(column => column.width == "prose")
  let longest(x) = calc.max(..it.rows.map(row => row.at(x).text.clusters().len()))
  let width((x, column)) = if column.width == "prose" {
    calc.clamp(longest(x), 20, 60) * 1fr
  } else if prose {
    if longest(x) > 22 { 30fr } else { auto }
  } else {
    let word = calc.max(..(column.label + " " + column.unit).split(regex("[ -]")).map(str.len))
    (calc.clamp(calc.max(longest(x), word * 1.1), 4, 22) + 2) * 1fr
  }
  let cell(it) = if it.tone == "plain" {
    show regex("[!-~…]{17,}"): anywhere
    it.text
  } else {
    text(weight: "bold", fill: tones.at(it.tone).first(), it.text)
  }
  let head(it) = [#strong(it.label)#if it.unit != "" [\ #small(it.unit)]]
  set text(if it.columns.len() > 9 { 6.5pt } else { 7.5pt })
  block(breakable: it.rows.len() > 14 or prose, table(
    columns: it.columns.enumerate().map(width),
    align: it.columns.map(column => if column.width == "number" { right } else { left }),
    inset: (x: if prose { 6pt } else { 4pt }, y: 3.2pt),
    stroke: (x: none, top: none, bottom: 0.4pt + rule),
    fill: (_, y) => if y == 0 { rgb("#e9eef3") },
    table.header(..it.columns.map(head)),
    ..it.rows.flatten().map(cell),
  ))
}

#let figures(it) = for line in it.figures.chunks(it.columns) {
  set align(if it.columns > 2 { center } else { left })
  block(breakable: false, below: 13pt, grid(
    columns: (1fr,) * it.columns, column-gutter: 12pt,
    ..line.map(each => stack(
      spacing: 4pt,
      text(if it.columns > 2 { 7pt } else { 8.5pt }, weight: "bold", each.title),
      image(each.file, width: 100%, alt: each.title),
      small(each.caption),
    )),
  ))
}

#let signatures(it) = {
  let blank(name) = stack(spacing: 3pt, v(22pt), line(length: 100%, stroke: 0.5pt + soft), small(name))
  let each(label) = (pad(top: 15pt, strong(label)), ..("Name", "Date", "Signature").map(blank))
  block(breakable: false, grid(
    columns: (3fr, 4fr, 2fr, 4fr), column-gutter: 12pt, row-gutter: 5pt, ..it.labels.map(each).flatten(),
  ))
}

#if data.company != "" or data.logo != none {
  block(width: 100%, below: 14pt, inset: (bottom: 7pt), stroke: (bottom: 0.5pt + rule), grid(
    columns: (1fr, auto), column-gutter: 18pt, align: horizon,
    text(11pt, weight: "bold", data.company),
    if data.logo != none {
      context {
        let size = measure(image(data.logo.file))
        image(data.logo.file, width: calc.min(55mm, 13mm * (size.width / size.height)), alt: "Logo")
      }
    },
  ))
}

#text(if data.title.clusters().len() > 90 { 11pt } else { 17pt }, weight: "bold", data.title)

#block(below: 12pt, text(fill: soft, data.byline))

#let setters = (
  Heading: it => heading(level: it.level, it.text),
  Text: it => block(sticky: true, it.text),
  Notice: notice,
  KeyFigures: cards,
  Facts: facts,
  Table: rows,
  Figures: figures,
  Signatures: signatures,
)
#for each in data.blocks {
  setters.at(each.type)(each)
  if each.at("caption", default: "") != "" { block(small(each.caption)) }
}
