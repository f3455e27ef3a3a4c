import { nextMicrotask, nextTurn } from '../../support/async'
import { List } from '../../support/list'

/**
 * New batches wait for the next turn of the event loop, so that they share system calls, unless there are this many.
 * More would save few calls, and leave the server idle meanwhile.
 */
const ADMIT_EARLY_AT = 16

/** The items of one lane are written in order. A lane is a request, or a debounce key. */
type Lane = object | string

/** `readyAt` is when the items could first have been written, as `performance.now()` counts. */
type Write<Item> = (items: Item[], readyAt: number) => Promise<unknown>

/** Items of one lane that are written together, and share their result. */
interface Batch<Item> {
  readonly lane: Lane
  readonly items: Item[]
  readonly result: Promise<unknown>
  readonly settle: (result: Promise<unknown>) => void
  readyAt: number | undefined
  isSent: boolean
  nextInLane: Batch<Item> | undefined
}

function createBatch<Item> (lane: Lane): Batch<Item> {
  let settle!: Batch<Item>['settle']
  const result = new Promise((resolve) => { settle = resolve })
  return { lane, items: [], result, settle, readyAt: undefined, isSent: false, nextInLane: undefined }
}

/**
 * Collects the jobs that wait to be stored into batches, and writes at most `concurrency` batches at once.
 *
 * The batches that are admitted together form a group, and the groups are served round-robin.
 * So a request that comes after a burst of thousands does not wait for the whole burst.
 */
export class WriteBatcher<Item> {
  readonly #concurrency: number
  readonly #write: Write<Item>
  readonly #lastOfLane = new Map<Lane, Batch<Item>>()
  /** The batches that have not been admitted yet. */
  #newBatches: Array<Batch<Item>> = []
  /** Those of the new batches that are first in their lane. The others have to wait for the batch before them. */
  #nextGroup: Array<Batch<Item>> = []
  /** Each group is in reverse order, so that `pop` gives its oldest batch. */
  readonly #groups = new List<Array<Batch<Item>>>()
  #writesUnderWay = 0

  constructor (concurrency: number, write: Write<Item>) {
    this.#concurrency = concurrency
    this.#write = write
  }

  /** Settles as the write of the item's batch does. */
  add (lane: Lane, item: Item, maxBatchSize: number): Promise<unknown> {
    const last = this.#lastOfLane.get(lane)
    const hasRoom = last !== undefined && !last.isSent && last.items.length < maxBatchSize
    const batch = hasRoom ? last : this.#appendBatch(lane, last)
    batch.items.push(item)
    return batch.result
  }

  #appendBatch (lane: Lane, last: Batch<Item> | undefined): Batch<Item> {
    const batch = createBatch<Item>(lane)
    this.#lastOfLane.set(lane, batch)
    if (last === undefined) this.#nextGroup.push(batch)
    else last.nextInLane = batch

    this.#newBatches.push(batch)
    if (this.#newBatches.length === 1) nextTurn().then(this.#admit)
    // The microtask keeps the jobs of one request together.
    if (this.#newBatches.length === ADMIT_EARLY_AT) nextMicrotask().then(this.#admit)
    return batch
  }

  readonly #admit = (): void => {
    const now = performance.now()
    for (const batch of this.#newBatches) batch.readyAt ??= now
    if (this.#nextGroup.length > 0) this.#groups.push(this.#nextGroup.reverse())
    this.#newBatches = []
    this.#nextGroup = []
    this.#sendWhatFits()
  }

  #sendWhatFits (): void {
    while (this.#writesUnderWay < this.#concurrency && this.#groups.first !== undefined) {
      const group = this.#groups.first.value
      this.#groups.remove(this.#groups.first)
      this.#send(group.pop()!)
      if (group.length > 0) this.#groups.push(group)
    }
  }

  #send (batch: Batch<Item>): void {
    this.#writesUnderWay++
    batch.isSent = true
    // A batch can follow its predecessor before it has been admitted.
    batch.readyAt ??= performance.now()

    const writing = this.#write(batch.items, batch.readyAt)
    const onSettled = (): void => this.#onWritten(batch)
    writing.then(onSettled, onSettled)
    batch.settle(writing)
  }

  #onWritten ({ lane, nextInLane }: Batch<Item>): void {
    this.#writesUnderWay--
    if (nextInLane === undefined) this.#lastOfLane.delete(lane)
    else this.#groups.push([nextInLane])
    this.#sendWhatFits()
  }
}
