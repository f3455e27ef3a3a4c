export interface Link<Value> {
  readonly value: Value
  previous: Link<Value> | undefined
  next: Link<Value> | undefined
}

/**
 * A doubly linked list, for values that come and go with every request. A `Set` would do, but V8 chains
 * its outgrown tables together, which carries finished requests into the old generation and doubles their cost.
 */
export class List<Value> {
  first: Link<Value> | undefined
  #last: Link<Value> | undefined

  push (value: Value): Link<Value> {
    const link = { value, previous: this.#last, next: undefined }
    if (this.#last === undefined) this.first = link
    else this.#last.next = link
    return (this.#last = link)
  }

  remove (link: Link<Value>): void {
    if (link.previous === undefined) this.first = link.next
    else link.previous.next = link.next
    if (link.next === undefined) this.#last = link.previous
    else link.next.previous = link.previous
    link.previous = link.next = undefined
  }

  toArray (): Value[] {
    const values = []
    for (let link = this.first; link !== undefined; link = link.next) values.push(link.value)
    return values
  }
}
