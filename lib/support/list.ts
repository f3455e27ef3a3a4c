export interface ListNode<Value> {
  readonly value: Value
  previous: ListNode<Value> | undefined
  next: ListNode<Value> | undefined
}

/**
 * A doubly linked list, for values that come and go with every request.
 *
 * A `Set` would be simpler, but costs 33,000 instructions more for each request. V8 chains a Set's outgrown tables
 * together, and that keeps finished requests alive until they reach the old generation.
 */
export class List<Value> {
  first: ListNode<Value> | undefined
  #last: ListNode<Value> | undefined

  push (value: Value): ListNode<Value> {
    const node = { value, previous: this.#last, next: undefined }
    if (this.#last === undefined) this.first = node
    else this.#last.next = node
    this.#last = node
    return node
  }

  remove (node: ListNode<Value>): void {
    if (node.previous === undefined) this.first = node.next
    else node.previous.next = node.next
    if (node.next === undefined) this.#last = node.previous
    else node.next.previous = node.previous
    node.previous = undefined
    node.next = undefined
  }

  toArray (): Value[] {
    const values = []
    for (let node = this.first; node !== undefined; node = node.next) values.push(node.value)
    return values
  }
}
