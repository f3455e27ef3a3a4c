import { nextMicrotask, nextTurn } from '../../support/async'
import { List } from '../../support/list'

/** Larger batches save few system calls, and leave the server idle while the next one fills. */
const BATCH_SIZE = 16

/** Items that are sent together, and share their result. */
class Chunk<Item> {
  readonly lane: object | string
  readonly items: Item[] = []
  next: Chunk<Item> | undefined
  isSent = false
  /** When it could first have been sent. */
  since = 0
  settle!: (result: Promise<unknown>) => void
  readonly result = new Promise((resolve) => { this.settle = resolve })

  constructor (lane: object | string) {
    this.lane = lane
  }
}

/**
 * The jobs that wait to be stored. Those of one lane go in order, and only so many lanes go at once. What
 * came in one go takes turns with all that came later, so that a burst of thousands starves no request.
 */
export class Line<Item> {
  readonly #width: number
  readonly #send: (items: Item[], since: number) => Promise<unknown>
  /** The last chunk of each lane. */
  readonly #tails = new Map<object | string, Chunk<Item>>()
  /** Groups of chunks that are each first in their lane, last to first. */
  readonly #groups = new List<Array<Chunk<Item>>>()
  #fresh: Array<Chunk<Item>> = []
  #freshHeads: Array<Chunk<Item>> = []
  #underWay = 0

  constructor (width: number, send: (items: Item[], since: number) => Promise<unknown>) {
    this.#width = width
    this.#send = send
  }

  add (lane: object | string, item: Item, chunkSize: number): Promise<unknown> {
    const tail = this.#tails.get(lane)
    const chunk = tail !== undefined && !tail.isSent && tail.items.length < chunkSize ? tail : this.#append(lane, tail)
    chunk.items.push(item)
    return chunk.result
  }

  #append (lane: object | string, tail: Chunk<Item> | undefined): Chunk<Item> {
    const chunk = new Chunk<Item>(lane)
    this.#tails.set(lane, chunk)
    if (tail === undefined) this.#freshHeads.push(chunk)
    else tail.next = chunk
    const count = this.#fresh.push(chunk)
    if (count === 1) nextTurn().then(this.#admit)
    // The microtask keeps the jobs of one request together.
    if (count === BATCH_SIZE) nextMicrotask().then(this.#admit)
    return chunk
  }

  readonly #admit = (): void => {
    const now = performance.now()
    for (const chunk of this.#fresh) chunk.since ||= now
    if (this.#freshHeads.length > 0) this.#groups.push(this.#freshHeads.reverse())
    this.#fresh = []
    this.#freshHeads = []
    this.#fill()
  }

  #fill (): void {
    let link
    while (this.#underWay < this.#width && (link = this.#groups.first) !== undefined) {
      const group = link.value
      this.#groups.remove(link)
      this.#start(group.pop()!)
      if (group.length > 0) this.#groups.push(group)
    }
  }

  #start (chunk: Chunk<Item>): void {
    const finish = (): void => {
      this.#underWay--
      if (chunk.next === undefined) this.#tails.delete(chunk.lane)
      else this.#groups.push([chunk.next])
      this.#fill()
    }
    this.#underWay++
    chunk.isSent = true
    const sent = this.#send(chunk.items, chunk.since ||= performance.now())
    sent.then(finish, finish)
    chunk.settle(sent)
  }
}
