import type { AnyReply } from '../../types/core'

// A "view" is a `Proxy` of a sealed reply. The held response shows through it, while the app sees a reply that is sent.

/** The `Proxy` handler of a view. */
export class ReplyView implements ProxyHandler<AnyReply> {
  #members: object | undefined

  constructor (members?: object) {
    this.#members = members
  }

  /** These members will be read and written in the place of the reply's. Without any, the reply itself shows. */
  show (members: object | undefined): void {
    this.#members = members
  }

  get (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    return Reflect.get(this.#shows(key) ? this.#members! : reply, key, view)
  }

  set (reply: AnyReply, key: string | symbol, value: unknown, view: AnyReply): boolean {
    return this.#shows(key) ? Reflect.set(this.#members!, key, value) : Reflect.set(reply, key, value, view)
  }

  #shows (key: string | symbol): boolean {
    return this.#members !== undefined && Object.hasOwn(this.#members, key)
  }
}

/**
 * The view on which a replacement goes through Fastify. The app's wrapper of `send` may be bound to the sealed reply,
 * where the send would be ignored. So this view announces each send, and our own `send` takes it back to the view.
 */
export class ReplacementView extends ReplyView {
  #isSendAnnounced = false

  override get (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    if (key !== 'send') return super.get(reply, key, view)
    return (payload: unknown) => {
      this.#isSendAnnounced = true
      return reply.send.call(view, payload)
    }
  }

  /** Returns true once for each send on this view. */
  takeAnnouncedSend (): boolean {
    const wasAnnounced = this.#isSendAnnounced
    this.#isSendAnnounced = false
    return wasAnnounced
  }
}
